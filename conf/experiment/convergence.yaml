title: Orders of convergence
description: >-
  Weak and strong error against step size and against CPU time, with every step size following
  the same Brownian path.
reports: [convergence]
manifolds:
  s4:
    costs:
      final: "x[0]**2"
      running: {final: "x[0]**2", running: "t * x[0]"}
  so3:
    metric: [1, 1.5, 2]
    costs:
      final: "x[0, 0]**2"
      running: {final: "x[0, 0]**2", running: "t * x[0, 0]"}
  spd3:
    costs: {final: "x[0, 0]"}
  level_sphere:
    costs: {final: "x[0]"}
integrators: [ito, stratonovich, geodesic, geodesic_walk, retractive, weak2]
t_final: 1
n_div: [4, 8, 16, 32, 64, 128]
noise_div: 128
n_path: 50000
