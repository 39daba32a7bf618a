# Writes rotterdam_weighted, rotterdam_ate and colon_weighted. Run it in this folder.
# tests/adjusted/test_reference_weighting.py prepares the same data.
suppressMessages({library(survival); library(riskRegression); library(mets); library(nnet)})

write <- function(parts, name) {
  table <- do.call(rbind, parts)
  numbers <- sapply(table, is.double)
  table[numbers] <- signif(table[numbers], 12)
  write.csv(table, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
}
exact <- glm.control(epsilon = 1e-14, maxit = 100)
states <- c("well", "ill", "dead")

episodes <- function(people, ill_time, ill, death_time, dead) {
  death_time <- death_time + 0.5 * (ill == 1 & ill_time == death_time)
  first <- cbind(people, from = "well", start = 0, stop = ifelse(ill == 1, ill_time, death_time),
                 to = ifelse(ill == 1, "ill", ifelse(dead == 1, "dead", "none")))
  second <- cbind(people, from = "ill", start = ill_time, stop = death_time,
                  to = ifelse(dead == 1, "dead", "none"))
  rows <- rbind(first, second[ill == 1, ])
  transform(rows, from = factor(from, states), to = factor(to, c("none", "ill", "dead")))
}

curves <- function(case, rows, arm, times, area = FALSE) {
  do.call(rbind, lapply(split(rows, rows[[arm]]), function(own) {
    fit <- survfit(Surv(start, stop, to) ~ 1, own, id = id, istate = from, weights = weight,
                   se.fit = FALSE)
    estimate <- if (area) t(sapply(times, function(t) summary(fit, rmean = t)$table[, "rmean"]))
                else summary(fit, times = times)$pstate
    data.frame(case = case, group = own[[arm]][1], to = rep(fit$states, each = length(times)),
               time = times, estimate = c(estimate))
  }))
}

# Rotterdam, node-positive, in whole months: glm, coxph and the weighted survfit.
people <- transform(subset(rotterdam, nodes > 0), id = pid)
people$p <- fitted(glm(hormon ~ age + size + log(nodes) + chemo, binomial, people, control = exact))
rows <- with(people, episodes(people, ceiling(rtime / 30), recur, ceiling(dtime / 30), death))
rows$weight <- with(rows, ifelse(hormon == 1, 1 / p, 1 / (1 - p)))
times <- c(24, 60, 96)
parts <- list(curves("all", rows, "hormon", times), curves("area", rows, "hormon", times, TRUE),
              curves("treated", transform(rows, weight = weight * p), "hormon", times))

last <- rows[order(rows$id, -rows$stop), ]
last <- transform(last[!duplicated(last$id), ], end = stop - 0.1 * (to == "dead"))
censoring <- coxph(Surv(end, to != "dead") ~ year + age + strata(hormon), last, ties = "breslow",
                   control = coxph.control(eps = 1e-13, toler.chol = 1e-14))
pieces <- survSplit(Surv(start, stop, to) ~ ., rows, cut = seq(0.5, 240, 0.5))
pieces$to <- factor(pieces$to, labels = c("none", "ill", "dead"))
so_far <- predict(censoring, transform(pieces, end = stop - 0.25), type = "expected")
pieces$weight <- pieces$weight * exp(so_far)
write(c(parts, list(curves("censoring", pieces, "hormon", times))), "rotterdam_weighted")

# Colon: three arms, with nnet's multinomial model.
ill <- subset(colon, etype == 1)
dead <- subset(colon, etype == 2)
people <- ill[c("id", "rx", "age", "sex")]
chances <- fitted(multinom(rx ~ I(age - 60) + sex, people, reltol = 1e-16, maxit = 1000, trace = FALSE))
people$weight <- 1 / chances[cbind(seq_len(nrow(people)), as.integer(people$rx))]
rows <- episodes(people, ill$time, ill$status, dead$time, dead$status)
write(list(curves("all", rows, "rx", c(365, 1825))), "colon_weighted")

# Rotterdam's first events, without ties, among those who are not censored within three years.
first <- transform(subset(rotterdam, nodes > 0), hormon = factor(hormon),
                   time = ifelse(recur == 1, rtime, dtime) + pid / 10000,
                   event = ifelse(recur == 1, 1, 2 * death))
first <- subset(first, event > 0 | time > 1100)
times <- c(365, 1095)
of_ate <- function(case, estimator, treatment_formula) do.call(rbind, lapply(1:2, function(cause) {
  fit <- ate(CSC(Hist(time, event) ~ hormon + age + log(nodes), first),
             glm(treatment_formula, binomial, first, control = exact), data = first, times = times,
             cause = cause, estimator = estimator, product.limit = TRUE, verbose = FALSE)
  rbind(with(fit$meanRisk, data.frame(case, group = treatment, to = states[cause + 1], time, estimate, se)),
        with(fit$diffRisk, data.frame(case, group = "difference", to = states[cause + 1], time, estimate, se)))
}))
of_mets <- do.call(rbind, lapply(times, function(time) {
  fit <- binregATE(Event(time, event) ~ hormon * size, first, cause = 1, time = time,
                   treat.model = hormon ~ size)
  data.frame(case = "mets", group = c("0", "1"), to = "ill", time,
             estimate = fit$riskDR, se = fit$se.riskDR)
}))
write(list(of_ate("AIPTW", "AIPTW", hormon ~ age + size + log(nodes)),
           of_ate("IPTW", "IPTW", hormon ~ size), of_mets), "rotterdam_ate")
