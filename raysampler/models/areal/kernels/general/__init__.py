"""The conditionals of the model with counts, a Leroux CAR, AR(1) dynamics or no noise. The notation is the parent's.

The state holds u itself. With B = A^-1 in the area's region and F = diag(persistence), which is I for a random walk,

    v[j,t] = B (u[j,t] - F u[j,t-1]),    mean[j,t] = u[j,t] + beta x[j,t] + eta[j] x~[j,t].

Both CARs are C(rho) = D - rho W: Leroux's has D = I, and 1 less the number of neighbours on W's diagonal.

A count's log likelihood is a quadratic surrogate plus a remainder r(mu). Every move here is reversible under the
surrogate, with mu integrated out. `surrogate.py` then tests it against the remainder, which makes it exact.
"""
