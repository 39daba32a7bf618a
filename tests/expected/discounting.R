# Discounted time in state for msm's cav data. Run it in this folder.
library(msm)
q <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), c(0, 0, 0, 0))
fit <- msm(state ~ years, PTNUM, data = cav, qmatrix = q, deathexact = 4,
           control = list(fnscale = 4000, reltol = 1e-15, maxit = 10000))
states <- c("well", "mild", "severe", "dead")
rate <- log(1.035)
worth <- c(1, 0.8, 0.5, 0)
rows <- NULL
for (from in 1:3) for (time in c(2, 10, 40)) {
  stay <- function(x) as.vector(totlos.msm(x, start = from, tot = time, discount = rate))
  total <- function(logs) {
    x <- fit
    base <- t(x$Qmatrices$logbaseline)
    base[t(q) > 0] <- logs
    x$Qmatrices$logbaseline <- t(base)
    sum(worth * stay(x))
  }
  # msm has no delta method for these, so it is applied here to msm's covariance.
  logs <- t(fit$Qmatrices$logbaseline)[t(q) > 0]
  slope <- apply(diag(1e-5, 7), 1, function(step) total(logs + step) - total(logs - step)) / 2e-5
  rows <- rbind(rows, data.frame(
    from = states[from], to = c(states, "total"), time = time,
    estimate = signif(c(stay(fit), total(logs)), 12),
    se = signif(c(rep(NA, 4), sqrt(slope %*% fit$covmat[1:7, 1:7] %*% slope)), 12)
  ))
}
write.csv(rows, "cav_discounted.csv", row.names = FALSE, quote = FALSE, na = "")
