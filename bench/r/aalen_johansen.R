# Prints the seconds, then the estimate and standard error of being ill at time 10.
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[2])
states <- c("healthy", "ill", "dead")
d$to[d$to == ""] <- "censored"
if (arguments[1] == "survival") {
  library(survival)
  d$to <- factor(d$to, c("censored", "ill", "dead"))
  d$from <- factor(d$from, states)
  seconds <- system.time(
    fit <- survfit(Surv(start, stop, to) ~ 1, d, id = id, istate = from, timefix = FALSE)
  )[["elapsed"]]
  at <- sum(fit$time <= 10)
  cat(sprintf("%.15g", c(seconds, fit$pstate[at, 2], fit$std.err[at, 2])))
} else {
  library(etm)
  allowed <- upper.tri(diag(3))
  e <- data.frame(id = d$id, from = d$from, to = d$to, entry = d$start, exit = d$stop)
  seconds <- system.time(fit <- etm(e, states, allowed, "censored", s = 0))[["elapsed"]]
  at <- sum(fit$time <= 10)
  cat(sprintf("%.15g", c(seconds, fit$est[1, 2, at], sqrt(trcov(fit, "healthy ill")[at]))))
}
