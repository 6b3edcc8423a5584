title: Smoke test
description: A few seconds through every rule and every kind of report page.
reports: [methods, heat_kernel, uniform, convergence]
manifolds:
  s2:
    costs:
      final: "arccos(x[0] / 3)**2.5"
      running: {final: "arccos(x[0] / 3)**2.5", running: "t * x[0] / 3"}
integrators: [ito, geodesic]
t_final: [0.5, 2]
n_div: [8, 16, 32]
noise_div: 32
n_path: 256
