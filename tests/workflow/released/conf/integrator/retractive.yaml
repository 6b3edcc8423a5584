description: Retractive Euler-Maruyama, with the manifold's plain retraction
type: retractive
retraction: projection
