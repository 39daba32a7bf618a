# Reads subjects from a CSV file: time, status, and then the columns of the design. Prints the
# seconds that a model takes with its errors, the log likelihood, the effects, and their errors.
suppressMessages(library(flexsurv))
arguments <- commandArgs(trailingOnly = TRUE)
subjects <- read.csv(arguments[1])
effects <- names(subjects)[-(1:2)]
formula <- reformulate(effects, "Surv(time, status)")
changing <- list(gamma1 = ~treated, gamma2 = ~treated, gamma3 = ~treated)
fit_to <- function(rows, ...) {
  switch(arguments[2],
    spline = flexsurvspline(formula, data = rows, k = 2, ...),
    changing = flexsurvspline(formula, data = rows, k = 2, anc = changing, ...),
    flexsurvreg(formula, data = rows, dist = arguments[2], ...)
  )
}
invisible(fit_to(head(subjects, 2000)))
seconds <- system.time(fit <- fit_to(subjects))[["elapsed"]]
# Its default tolerance is timed, but stops short of the maximum. The answers come from going on.
fit <- fit_to(subjects, inits = unname(fit$res[, "est"]),
              control = list(reltol = 1e-14, parscale = unname(fit$res.t[, "se"])))
# The errors that it reports pass through nearPD, which drops the covariance's smallest directions.
se <- sqrt(diag(solve(fit$opt$hessian)))[match(effects, rownames(fit$res.t))]
cat(sprintf("%.15g", c(seconds, fit$loglik, fit$res.t[effects, "est"], se)))
