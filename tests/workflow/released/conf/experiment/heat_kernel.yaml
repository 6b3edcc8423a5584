title: Heat kernels on spheres
description: Simulated expectations and densities of the angle from the start, against exact ones.
reports: [heat_kernel]
manifolds: [s2, s3]
integrators: [ito, stratonovich, geodesic, geodesic_walk]
t_final: 2
n_div: 1000
