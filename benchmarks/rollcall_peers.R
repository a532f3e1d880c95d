# Times a sampler of pscl or MCMCpack, for the roll-call benchmarks.
# usage: Rscript rollcall_peers.R FOLDER PEER FEATURES WARMUP SWEEPS THIN      prints the CPU seconds
# FOLDER holds votes.csv, a (legislator, roll call) matrix of 1, 0 and NA, and for MCMCdynamicIRT1d terms.csv.
# It gains y.bin and, with several features, x.bin: doubles by (feature, row, draw).
given <- commandArgs(trailingOnly = TRUE)
setwd(given[1])
peer <- given[2]
votes <- as.matrix(read.csv("votes.csv", header = FALSE))
rownames(votes) <- seq_len(nrow(votes))
sizes <- setNames(as.list(as.integer(given[3:6])), c("features", "warmup", "sweeps", "thin"))
several <- sizes$features > 1
filled <- scale(replace(votes, is.na(votes), 0.5), scale = FALSE)
axes <- scale(svd(filled, nu = sizes$features)$u)  # ready starts keep the search for them out of the timing
set.seed(1)
sink(nullfile())
suppressMessages(library(if (peer == "pscl") "pscl" else "MCMCpack", character.only = TRUE))

# MCMCirtKd's columns run through a row's features first.
by_feature <- function(fit, prefix) {
  columns <- fit[, startsWith(colnames(fit), prefix)]
  aperm(array(columns, c(nrow(fit), sizes$features, ncol(columns) / sizes$features)), c(1, 3, 2))
}

seconds <- system.time(fit <- with(sizes, switch(peer,
  pscl = ideal(
    rollcall(votes), d = features, maxiter = warmup + sweeps, burnin = warmup, thin = thin, store.item = several,
    startvals = list(x = axes, b = matrix(0, ncol(votes), features + 1)), dropList = list(codes = "notInLegis")
  ),
  MCMCpack = if (several) {
    MCMCirtKd(votes, features, burnin = warmup, mcmc = sweeps, thin = thin, seed = 1, B0 = 0.25, store.item = TRUE)
  } else {
    MCMCirt1d(votes, burnin = warmup, mcmc = sweeps, thin = thin, seed = 1, theta.start = axes[, 1])
  },
  # The priors are those of its manual's example on the Rehnquist Court.
  MCMCdynamicIRT1d = MCMCdynamicIRT1d(
    votes, scan("terms.csv", quiet = TRUE), burnin = warmup, mcmc = sweeps, thin = thin, seed = 1,
    theta.start = axes[, 1], tau2.start = 0.1, A0 = 1, B0 = 1, store.item = FALSE
  )
)))
sink()
writeBin(as.double(if (peer == "pscl") fit$x else by_feature(fit, "theta")), "y.bin")
if (several) {
  writeBin(as.double(if (peer == "pscl") fit$beta[, , seq_len(sizes$features)] else by_feature(fit, "beta")), "x.bin")
}
cat(seconds[["user.self"]] + seconds[["sys.self"]])
