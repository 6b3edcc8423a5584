title: Retractive Euler-Maruyama on hypersurfaces
description: >-
  On sum(weights * x**p) = 1, the retractive integrator with plain rescaling as its retraction,
  beside the other integrators.
manifolds: [hyper2, hyper4]
integrators: [retractive, ito, stratonovich, geodesic, geodesic_walk]
t_final: [0.5, 2]
n_div: [250, 500, 1000]
