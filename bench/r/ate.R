# Reads subjects from a CSV file: time, cause, treated, and the other columns of the design. The
# further arguments are the times. Prints the seconds that ate takes after the Cox fits, and then
# the standardised risks of cause 1 in both arms, and their standard errors.
suppressMessages({library(survival); library(prodlim); library(riskRegression)})
arguments <- commandArgs(trailingOnly = TRUE)
subjects <- read.csv(arguments[1])
subjects$treated <- factor(subjects$treated)
formula <- reformulate(names(subjects)[-(1:2)], "Hist(time, cause)")
# ate reads the formula from the call.
models <- eval(bquote(CSC(.(formula), data = subjects, control = coxph.control(eps = 1e-11, toler.chol = 1e-13))))
seconds <- system.time(fit <- suppressWarnings(ate(
  models, treatment = "treated", data = subjects, times = as.numeric(arguments[-1]), cause = 1,
  product.limit = TRUE, verbose = FALSE
)))[["elapsed"]]
cat(sprintf("%.15g", c(seconds, fit$meanRisk$estimate, fit$meanRisk$se)))
