title: Thermal switching of a macrospin
description: >-
  A small magnet with one easy axis, under the stochastic Landau-Lifshitz-Gilbert equation. Its
  magnetisation is checked against the Fokker-Planck equation, and the mean time until it first
  crosses the equator against quadrature.

larmor: 1.76e10   # rad/s: the gyromagnetic ratio times an anisotropy field of 0.1 T
damping: 0.1
sweep:
  barrier: [1, 2, 3, 4]   # the anisotropy's energy over kT

# The Landau-Lifshitz form, with fields in rad/s. The thermal field has Brown's strength.
field: "[0, 0, ${larmor} * x[2]]"
thermal: "sqrt(${damping} * ${larmor} / ${barrier}) * dw"
process:
  type: StratonovichSDE
  drift: "-cross(x, ${field} + ${damping} * cross(x, ${field})) / (1 + ${damping}**2)"
  noise: "-cross(x, ${thermal} + ${damping} * cross(x, ${thermal})) / (1 + ${damping}**2)"
  noise_dim: 3
x0: [0, 0, 1]

manifolds:
  relaxation:
    type: Sphere
    dim: 2
    label: Free spin
    t_final: 20.0e-9
    step: 25.0e-12
    times: {count: 40}
    costs:
      magnetisation:
        final: "x[2]"
        exact: &exact
          _target_: rbexp.reference.macrospin.magnetisation
          barrier: ${barrier}
          damping: ${damping}
          larmor: ${larmor}
  switching:
    type: Sphere
    dim: 2
    label: Spin stopped at the equator
    t_final: 400.0e-9   # long enough for every path to switch
    step: 10.0e-12
    region: "x[2]"
    costs:
      switching_time:
        running: 1
        exact: {<<: *exact, _target_: rbexp.reference.macrospin.switching_time}

integrators: weak2
n_path: 4000
keep_final: false
plot:
  labels: {time: t (s), switching_time: mean switching time (s)}
