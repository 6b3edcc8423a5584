description: Projected Euler-Maruyama on the Ito form
type: ito
