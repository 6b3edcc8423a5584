# The experiments that plain `snakemake --cores N` runs. The others run when named.
experiments: [methods, heat_kernel, uniform, hypersurface]

# Defaults for every experiment; docs/config.md lists all keys.
integrators: [ito, stratonovich, geodesic, geodesic_walk]
n_path: 1000
seed: 0
dtype: float64
keep_final: true
