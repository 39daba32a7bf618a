# Reads subjects from a CSV file: time, cause, and then the columns of the design. Prints the
# seconds that the Fine-Gray fit takes with its errors, the coefficients, and their standard errors.
suppressMessages(library(mets))
subjects <- read.csv(commandArgs(trailingOnly = TRUE)[1])
formula <- reformulate(names(subjects)[-(1:2)], "Event(time, cause)")
fit_to <- function(rows) cifreg(formula, data = rows, cause = 1, propodds = NULL)
invisible(fit_to(head(subjects, 2000)))
seconds <- system.time(fit <- fit_to(subjects))[["elapsed"]]
cat(sprintf("%.15g", c(seconds, fit$coef, fit$se.coef)))
