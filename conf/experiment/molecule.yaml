title: A tumbling molecule
description: >-
  How fast a bond in an ellipsoidal molecule forgets its direction, as NMR relaxation and
  fluorescence anisotropy measure it. The exact curves are Woessner's formula.

# The principal values of the rotational diffusion tensor, in rad^2/s.
Dx: 1.0e7
Dy: 1.5e7
Dz: 6.0e7

manifolds: {molecule: {type: SO, n: 3}}
# The molecule turns by small random angles about its own axes, the columns of x.
angles: "sqrt(2 * [${Dx}, ${Dy}, ${Dz}]) * dw"
process:
  type: StratonovichSDE
  drift: "0 * x"
  noise: "cross(x, ${angles})"
  noise_dim: 3

# P2 of the cosine between a bond's direction now and at the start.
costs:
  long_axis:
    final: "1.5 * x[2, 2]**2 - 0.5"
    exact: &woessner
      _target_: rbexp.reference.molecule.woessner
      rates: ["${Dx}", "${Dy}", "${Dz}"]
      bond: [0, 0, 1]
  diagonal:
    final: "1.5 * (sum(x) / 3)**2 - 0.5"
    exact: {<<: *woessner, bond: [1, 1, 1]}
  short_axis:
    final: "1.5 * x[0, 0]**2 - 0.5"
    exact: {<<: *woessner, bond: [1, 0, 0]}

integrators: weak2
t_final: 40.0e-9
n_div: 80
times: {count: 40}
n_path: 20000
keep_final: false
plot:
  series: cost
  labels:
    time: t (s)
    long_axis: P_{2}, bond along z
    diagonal: P_{2}, bond along (1, 1, 1)
    short_axis: P_{2}, bond along x
