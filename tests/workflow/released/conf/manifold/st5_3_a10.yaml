defaults: [st5_3, _self_]
label: St(5,3), alpha (1, 1)
description: St(5,3), with the Euclidean metric
alpha: [1, 1]
