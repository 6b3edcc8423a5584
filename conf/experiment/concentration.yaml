title: The von Mises-Fisher law by concentration and dimension
description: The mean alignment with the pole, after Langevin dynamics has forgotten its start.
manifolds: {sphere: {type: Sphere}}
process: {type: Langevin, log_density: "${kappa} * x[0]"}
costs: {alignment: "x[0]"}
integrators: weak2
t_final: 10
step: 0.01
n_path: 2000
sweep:
  kappa: geomspace(0.5, 32, 7)
  dim: [2, 4, 8]
