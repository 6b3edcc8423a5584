title: Surfaces given by an equation
description: >-
  Long runs on a torus, and on an ellipsoid with a varying metric. The limit is the normalised
  Riemannian volume.
manifolds: [torus, ellipsoid]
integrators: [ito, geodesic, weak2]
t_final: 60
step: [0.04, 0.02]
n_path: 4000
