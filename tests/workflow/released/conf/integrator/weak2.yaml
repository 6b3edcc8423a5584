description: A scheme of weak order 2
type: weak2
