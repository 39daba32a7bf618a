# Makes tests/expected/rotterdam_standardised.csv: Rscript tests/expected/standardize.R, from the top.
# The cohort is prepared as in tests/competing_data.py.
suppressMessages({library(survival); library(riskRegression); library(prodlim)})
d <- rotterdam
d$time <- ifelse(d$recur == 1, d$rtime, d$dtime)
d$cause <- ifelse(d$recur == 1, 1, 2 * d$death)
d$failed <- as.integer(d$cause > 0)
d$treated <- factor(d$hormon)
times <- c(365, 1826, 3652)
out <- NULL
keep <- function(case, to, model, cause = 1) {
  for (product in c(FALSE, TRUE)) {
    fit <- ate(model, treatment = "treated", data = d, times = times, product.limit = product, verbose = FALSE, cause = cause, se = case == "untied")
    rows <- function(what, table) data.frame(
      case, step = if (product) "product" else "exponential", what, to,
      time = table$time, estimate = signif(table$estimate, 12), se = if (is.null(table$se)) NA else signif(table$se, 12)
    )
    out <<- rbind(out, rows(fit$meanRisk$treatment, fit$meanRisk), rows("difference", fit$diffRisk), rows("ratio", fit$ratioRisk))
  }
}
control <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
keep("survival", "failed", coxph(Surv(time, failed) ~ treated + age + nodes + size + chemo, d, ties = "breslow", x = TRUE, control = control), cause = 1)
keep("strata", "failed", coxph(Surv(time, failed) ~ strata(treated) + age + nodes + size + chemo, d, ties = "breslow", x = TRUE, control = control), cause = 1)
causes <- CSC(Hist(time, cause) ~ treated + age + nodes + size + chemo, d, ties = "breslow", control = control)
keep("competing", "recurrence", causes, cause = 1)
keep("competing", "dead", causes, cause = 2)
# Under ties, ate's influence values are not the derivatives of Breslow's estimate in the weights.
d$time <- d$time + d$pid / 1e4
keep("untied", "failed", coxph(Surv(time, failed) ~ treated + age + nodes + size + chemo, d, x = TRUE, control = control))
write.csv(out, "tests/expected/rotterdam_standardised.csv", row.names = FALSE, quote = FALSE)
print(packageVersion("riskRegression"))
