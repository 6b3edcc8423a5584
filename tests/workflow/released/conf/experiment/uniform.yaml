title: The uniform limit (Table 3)
description: >-
  On a compact manifold Brownian motion forgets its start. Expectations at growing times are
  compared with direct samples of the uniform law.
reports: [uniform]
costs: uniform_matrix
manifolds:
  - gr5_3: {costs: uniform_projector}
  - so3: {costs: [uniform_matrix, uniform_inverse]}
  - so4: {costs: [uniform_matrix, uniform_inverse]}
  - s4: {costs: uniform_vector}
  - st5_3
  - st5_3_a08
  - st5_3_a10
integrators: [ito, stratonovich, geodesic, geodesic_walk]
t_final: [0.1, 0.3, 1, 3, 8, 20, 40]
step: 0.01
