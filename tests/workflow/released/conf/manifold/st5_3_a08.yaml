defaults: [st5_3, _self_]
label: St(5,3), alpha (1, 0.8)
description: St(5,3), with a metric between the canonical and the Euclidean one
alpha: [1, 0.8]
