description: Projected Euler-Heun on the Stratonovich form
type: stratonovich
