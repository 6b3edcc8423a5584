title: Integrators compared (Tables 1 and 2)
description: >-
  The paper's four integrators on nine manifolds, on the same noise, with a final cost alone and
  with a running cost added.
reports: [methods]
manifolds: [aff3, gl2, se3, so3, sl3, gr5_3, spd3, s9, st5_3]
integrators: [ito, stratonovich, geodesic, geodesic_walk]
t_final: [0.5, 2, 3, 10]
n_div: [200, 500, 700]
