"""The areal model's conditionals, in one notation.

Shapes use J areas, T steps, M outcomes, P predictors, Q varying predictors, R regions, and the K = M (M + 1) / 2 lower
entries of a Cholesky factor. A cell is area j at step t. With A = root_u and E = root_epsilon in the area's region,

    mu[j,t] = mean[j,t] + E noise[j,t],    mean[j,t] = A walk[j,t] + beta x[j,t] + eta[j] x~[j,t],

where noise is standard normal and walk is the running sum of v. C(rho) = D - rho W is the CAR precision, d[j] is D's
diagonal, and k~j are j's neighbours. Nc(h, H) is the normal with precision H and mean H^-1 h. A cell's log likelihood
is g'z - z'G z / 2, in z = mu or, with mu integrated out, in z = mean. Its score is the slope s = g - G z.

A kernel that starts with `first, stop` works on that range of blocks, so threads can share it.
"""
