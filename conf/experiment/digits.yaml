title: Table 1 to more digits
description: >-
  The 72 settings of the paper's Table 1, with weak2 on Sobol points. Three step sizes follow the
  same Brownian paths, which shows the step bias and takes most of it out.
reports: [digits]
integrators: weak2
sampling: sobol
keep_final: false
keep_values: false
noise_div: 1  # raised to the finest n_div of each ladder
sweep:
  together:
    t_final: [0.5, 2, 3, 10]
    n_div: [[2, 4, 8], [4, 8, 16], [6, 12, 24], [10, 20, 40]]
# Sobol points gain nothing on gr5_3 and st5_3, which need so many paths to be 20 times as precise
# as the paper. Of the others, the cheaper ones take more.
n_path: 4194304
manifolds:
  - aff3: {n_path: 2097152}
  - gl2
  - se3: {n_path: 2097152}
  - so3
  - sl3: {n_path: 2097152}
  - gr5_3
  - spd3: {n_path: 2097152}
  - s9
  - st5_3: {n_path: 3500000}
