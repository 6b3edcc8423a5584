label: Gr(5,3)
description: 3-planes in R^5; a cost must depend on x @ x.T alone
type: Grassmann
n: 5
p: 3
costs:
  final:
    final: "(x @ x.T)[0, 0]"
  running:
    final: "(x @ x.T)[0, 0]"
    running: "t * (x @ x.T)[0, 0]"
