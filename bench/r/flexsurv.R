# Reads subjects from a CSV file: time, status, and then the columns of the design. Prints the
# seconds that a model takes with its errors, the log likelihood, the effects, and their errors.
suppressMessages(library(flexsurv))
arguments <- commandArgs(trailingOnly = TRUE)
subjects <- read.csv(arguments[1])
effects <- names(subjects)[-(1:2)]
formula <- reformulate(effects, "Surv(time, status)")
fit_to <- function(rows) {
  switch(arguments[2],
    spline = flexsurvspline(formula, data = rows, k = 2),
    changing = flexsurvspline(formula, data = rows, k = 2,
                              anc = list(gamma1 = ~treated, gamma2 = ~treated, gamma3 = ~treated)),
    flexsurvreg(formula, data = rows, dist = arguments[2])
  )
}
invisible(fit_to(head(subjects, 2000)))
seconds <- system.time(fit <- fit_to(subjects))[["elapsed"]]
cat(sprintf("%.15g", c(seconds, fit$loglik, fit$res.t[effects, c("est", "se")])))
