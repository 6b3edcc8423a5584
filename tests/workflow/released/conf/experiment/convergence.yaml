title: Orders of convergence
description: >-
  Weak and strong error against step size and against CPU time, with every step size following
  the same Brownian path. The error of weak2 rises above the noise at the longest steps only.
reports: [convergence]
manifolds:
  s4:
    costs:
      final: "x[0]**2"
      running: {final: "x[0]**2", running: "t * x[0]"}
  so3:
    metric: [1, 1.5, 2]
    t_final: 2
    costs:
      final: "x[0, 0]**2"
      running: {final: "x[0, 0]**2", running: "t * x[0, 0]"}
  spd3:
    costs: {final: "trace(x)"}
  level_sphere:
    costs: {final: "x[0]**2"}
integrators: [ito, stratonovich, geodesic, geodesic_walk, retractive, weak2]
t_final: 1
n_div: [2, 4, 8, 16, 32, 64]
noise_div: 64
n_path: 250000
