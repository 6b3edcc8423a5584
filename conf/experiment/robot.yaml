title: A robot with noisy odometry
description: >-
  Where a wheeled robot ends up when its speed and its rate of turn are noisy. The final positions
  form a curved cloud. The error is the logarithm in SE(2) of the pose as seen from the planned
  one: along the heading (m), across it (m), and of the heading itself (rad).

speed: 1.0          # m/s
turn: 0.1           # rad/s
speed_noise: 0.05   # m after one second
turn_noise: 0.2     # rad after one second

manifolds: {robot: {type: SE, n: 2}}
forward: "[[0, 0, 1], [0, 0, 0], [0, 0, 0]]"
left: "[[0, -1, 0], [1, 0, 0], [0, 0, 0]]"
twist: "(${speed} * ${forward} + ${turn} * ${left})"
process:
  type: StratonovichSDE
  drift: "x @ ${twist}"
  noise: "x @ (${speed_noise} * dw[0] * ${forward} + ${turn_noise} * dw[1] * ${left})"
  noise_dim: 2

logarithm: "group_log(eye(3), expm(-${t_final} * ${twist}) @ x)"
error: "[${logarithm}[0, 2], ${logarithm}[1, 2], ${logarithm}[1, 0]]"
costs:
  mean:
    final: ${error}
    exact: &exact
      _target_: rbexp.reference.robot.mean
      t: ${t_final}
      speed: ${speed}
      turn: ${turn}
      speed_noise: ${speed_noise}
      turn_noise: ${turn_noise}
  covariance:
    final: "outer(${error}, ${error})"
    exact: {<<: *exact, _target_: rbexp.reference.robot.covariance}

integrators: weak2
t_final: 6
n_div: 30
n_path: 20000
plot:
  x: cost
  cloud: ["x[0, 2]", "x[1, 2]"]
  labels: {cloud: [x (m), y (m)]}
