_target_: koetc_learn.Monomials
exponents: [[1, 0], [0, 1], [2, 0]]
