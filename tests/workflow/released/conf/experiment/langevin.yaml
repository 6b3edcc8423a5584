title: Langevin dynamics
description: >-
  Long runs against their stationary laws: von Mises-Fisher on a sphere, and matrix Fisher on
  SO(3) and on a Stiefel manifold.
manifolds:
  s4:
    label: von Mises-Fisher on S^4
    process: {type: Langevin, log_density: "3 * x[1]"}
    costs: {alignment: "x[1]", alignment_squared: "x[1]**2"}
  so3:
    label: Matrix Fisher on SO(3)
    metric: null
    process: {type: Langevin, log_density: "trace(diag([2, 1, 0.5]) @ x)"}
    costs: {trace: "trace(x)", corner: "x[0, 0]"}
  st5_3:
    label: Matrix Fisher on St(5,3)
    process: {type: Langevin, log_density: "trace(diag([2, 1, 0.5]) @ x[:3])"}
    costs: {trace: "trace(x[:3])", corner: "x[0, 0]"}
integrators: [ito, weak2]
t_final: 30
step: [0.02, 0.01]
n_path: 4000
