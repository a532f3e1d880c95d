# Times pscl's ideal or MCMCpack's MCMCirt1d on a matrix of 1, 0 and NA, for rollcall_speed.py.
# usage: Rscript rollcall_peers.R VOTES.csv PEER FEATURES WARMUP SWEEPS THIN DRAWS.csv      prints the CPU seconds
given <- commandArgs(trailingOnly = TRUE)
votes <- as.matrix(read.csv(given[1], header = FALSE))
rownames(votes) <- seq_len(nrow(votes))
sizes <- setNames(as.list(as.integer(given[3:6])), c("features", "warmup", "sweeps", "thin"))
set.seed(1)
sink(nullfile())
suppressMessages(library(given[2], character.only = TRUE))
if (given[2] == "pscl") {
  data <- rollcall(votes)
  # Unanimous votes stay in, as they do in raysampler. Ready starts keep pscl's slow search for them out of the timing.
  filled <- scale(replace(votes, is.na(votes), 0.5), scale = FALSE)
  starts <- list(x = scale(svd(filled, nu = sizes$features)$u), b = matrix(0, ncol(votes), sizes$features + 1))
  seconds <- system.time(draws <- with(sizes, ideal(
    data, d = features, maxiter = warmup + sweeps, burnin = warmup, thin = thin, startvals = starts,
    dropList = list(codes = "notInLegis")
  ))$x[, , 1])
} else {
  seconds <- system.time(draws <- with(sizes, MCMCirt1d(votes, burnin = warmup, mcmc = sweeps, thin = thin, seed = 1)))
}
sink()
write.table(draws, given[7], sep = ",", row.names = FALSE, col.names = FALSE)
cat(seconds[["user.self"]] + seconds[["sys.self"]])
