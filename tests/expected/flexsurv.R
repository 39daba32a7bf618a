# Makes tests/expected/flexsurv_*.csv: Rscript tests/expected/flexsurv.R, from the top.
suppressMessages(library(flexsurv))

studies <- list(
  gbsg = with(gbsg, data.frame(start = 0, stop = rfstime / 365.25, status, a = hormon,
                               b = log(nodes), w = 1)),
  rotterdam = with(rotterdam, data.frame(start = 0, stop = dtime / 365.25, status = death,
                                         a = chemo, b = age / 10, w = 1 + pid %% 3)),
  mgus2 = with(mgus2, data.frame(start = age, stop = age + futime / 12, status = death,
                                 a = as.integer(sex == "M"), b = (dxyr - 1980) / 10, w = 1)),
  heart = with(heart, data.frame(start = start / 365.25, stop = stop / 365.25, status = event,
                                 a = surgery, b = age / 10, w = 1))
)
times <- list(gbsg = c(0.1, 1, 3, 7, 40), rotterdam = c(0.1, 2, 8, 15, 100),
              mgus2 = c(60, 70, 85, 100, 110), heart = c(0.002, 0.1, 1, 4, 50))
profiles <- data.frame(a = c(0, 1), b = c(1, 2))
formula <- Surv(start, stop, status) ~ a + b
control <- list(reltol = 1e-16, maxit = 5000)

fit_to <- function(rows, model) {
  rows <<- rows
  spline <- function(k, anc = NULL) {
    # Under weights, flexsurv's own quantiles are not those of the repeated rows.
    events <- with(rows[rows$status == 1, ], rep(log(stop), w))
    knots <- unname(quantile(events, seq_len(k) / (k + 1)))
    # Its own starting values fail on the scale of age, so it starts from a constant rate.
    inits <- c(log(sum(rows$status) / sum(rows$stop - rows$start)), 1, rep(0, k))
    # With late entry, changing effects can have several maxima. Start from proportional hazards.
    if (!is.null(anc)) inits <- unname(c(coef(spline(k)), rep(0, 3)))
    flexsurvspline(formula, data = rows, weights = w, knots = knots, anc = anc, inits = inits,
                   control = control)
  }
  named <- function(dist) {
    flexsurvreg(formula, data = rows, weights = w, dist = dist, control = control,
                hess.control = list(ndeps = 1e-4))
  }
  switch(model,
    lognormal = named("lnorm"), loglogistic = named("llogis"), generalized_gamma = named("gengamma"),
    spline = spline(3),
    changing = spline(1, list(gamma1 = ~ a + b, gamma2 = ~ a))
  )
}

terms <- c(meanlog = "Intercept", scale = "Intercept", mu = "Intercept", gamma0 = "Intercept",
           sdlog = "log_sigma", shape = "log_sigma", sigma = "log_sigma", Q = "shape_q",
           a = "a", b = "b", gamma1 = "log(current_time)", gamma2 = "ns(current_time)[1]",
           gamma3 = "ns(current_time)[2]", gamma4 = "ns(current_time)[3]",
           "gamma1(a)" = "a:log(current_time)", "gamma1(b)" = "b:log(current_time)",
           "gamma2(a)" = "a:ns(current_time)[1]")
coefficients <- predictions <- NULL
for (study in names(studies)) {
  for (model in c("lognormal", "loglogistic", "generalized_gamma", "spline", "changing")) {
    fit <- fit_to(studies[[study]], model)
    name <- rownames(fit$res.t)
    estimate <- fit$res.t[, "est"] * ifelse(name == "shape", -1, 1)  # The shape is 1 / sigma.
    # Its own errors raise small eigenvalues of the covariance, which moves one fit's by 1%.
    se <- sqrt(diag(solve(fit$opt$hessian)))
    coefficients <- rbind(coefficients, data.frame(
      study, model, term = terms[name], estimate, se, loglik = fit$loglik))
    at <- function(type) {
      summary(fit, profiles, type = type, t = times[[study]], ci = FALSE, tidy = TRUE)
    }
    hazard <- at("hazard")
    predictions <- rbind(predictions, data.frame(
      study, model, profile = hazard$a, time = hazard$time, hazard = hazard$est,
      cumulative = at("cumhaz")$est))
  }
}
keep <- function(table, name) {
  rounded <- data.frame(lapply(table, function(x) if (is.numeric(x)) signif(x, 12) else x))
  write.csv(rounded, file.path("tests/expected", name), row.names = FALSE, quote = FALSE)
}
keep(coefficients, "flexsurv_coef.csv")
keep(predictions, "flexsurv_predict.csv")
