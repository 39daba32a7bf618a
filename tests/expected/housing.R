# Makes tests/expected/housing_panel.csv: Rscript tests/expected/housing.R HOUSING.csv, from the top.
# HOUSING.csv holds multgee's `housing`. Weights and clusters are as in test_panel_weights.py.
suppressMessages(library(msm))
d <- read.csv(commandArgs(TRUE)[1])
d <- d[!is.na(d$y), ]
d <- d[ave(d$time, d$id, FUN = length) > 1, ]
d$state <- d$y + 1
d$w <- 1 + d$id %% 3
ends <- cbind(from = c(1, 2, 2, 3), to = c(2, 1, 3, 2))

model <- function(data, theta, ...) {
  q <- matrix(0, 3, 3)
  q[ends] <- exp(theta[1:4])
  msm(state ~ time, subject = id, data = data, qmatrix = q, covariates = ~sec,
      covinits = list(sec = theta[5:8]), center = FALSE, ...)
}

# msm 1.7 has no weights, so each subject is repeated.
copies <- do.call(rbind, lapply(1:3, function(k) transform(d[d$w >= k, ], id = id + 1000 * k)))
fit <- model(copies, rep(c(-2, 0), each = 4), control = list(fnscale = 4000, reltol = 1e-16, maxit = 2000))
theta <- unname(fit$estimates)

# The sandwich, from differences of msm's likelihood of each subject.
by_subject <- function(theta) logLik(model(d, theta, fixedpars = TRUE), by.subject = TRUE)
scores <- sapply(1:8, function(j) {
  step <- 1e-5 * (1:8 == j)
  (by_subject(theta + step) - by_subject(theta - step)) / 2e-5
})
people <- d[!duplicated(d$id), ]
sandwich_se <- function(unit) sqrt(colSums((rowsum(people$w * scores, unit) %*% fit$covmat)^2))

out <- data.frame(
  from = ends[, 1] - 1, to = ends[, 2] - 1, term = rep(c("Intercept", "sec"), each = 4),
  estimate = theta, se_frequency = sqrt(diag(fit$covmat)), se_sampling = sandwich_se(people$id),
  se_cluster = sandwich_se(people$id %% 25), loglik = -fit$minus2loglik / 2
)
write.csv(format(out, digits = 12, trim = TRUE), "tests/expected/housing_panel.csv", row.names = FALSE, quote = FALSE)
