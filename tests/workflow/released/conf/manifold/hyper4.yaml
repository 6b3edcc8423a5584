defaults: [hyper2, _self_]
label: Hypersurface, p = 4
description: The rounded box sum(weights * x**4) = 1 in R^4
power: 4
