title: Bridges and transition densities
description: Brownian motion conditioned on its end point, and its density against the exact one.
manifolds:
  sphere:
    type: Sphere
    dim: 2
    x_end: [-0.28, 0.96, 0]
    costs: {spread: "x[2]**2"}
  top:
    label: SO(3), asymmetric top
    type: SO
    n: 3
    metric: [1, 2, 4]
    x_end: [[0.36, 0.48, -0.8], [-0.8, 0.6, 0], [0.48, 0.64, 0.6]]
  spd:
    type: SPD
    n: 2
    x_end: [[2, 0.7], [0.7, 0.8]]
integrators: [ito, weak2]
t_final: 1
n_div: [10, 50, 200]
n_path: 20000
times: {count: 10}
