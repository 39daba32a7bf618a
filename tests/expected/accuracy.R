# Writes accuracy_score.csv and accuracy_concordance.csv.
suppressMessages({library(survival); library(riskRegression); library(prodlim)})

d <- mgus2
d$months <- d$ptime
# Death is cause 1: for any other cause, Score's error of the AUC is far too large.
d$event <- ifelse(d$pstat == 1, 2, d$death)
d <- d[!is.na(d$hgb), ]
d$untied <- d$months + d$id / 10000
rows <- list()
score <- function(case, formula, data, risks, times, ...) {
  found <- Score(risks, formula, data = data, times = times, summary = "ipa", ...)
  add <- function(table, measure, estimate, se, model = table$model) {
    rows[[length(rows) + 1]] <<- data.frame(case, model, measure, time = table$times, estimate, se)
  }
  auc <- found$AUC$score
  add(auc, "auc", auc$AUC, auc$se)
  brier <- found$Brier$score
  own <- brier[brier$model != "Null model"]
  add(own, "brier", own$Brier, own$se)
  add(own, "brier_gain", own$IPA, NA)
  null <- brier[brier$model == "Null model"]
  add(null, "null_brier", null$Brier, null$se, "small")
  both <- found$AUC$contrasts
  add(both, "auc", both$delta.AUC, both$se, "difference")
  both <- found$Brier$contrasts[reference == "small"]
  add(both, "brier", both$delta.Brier, both$se, "difference")
}
given <- function(data) {
  small <- plogis((data$age - 70) / 15)
  # Rounded, as Score tells apart what differs only in the last digit.
  large <- round(plogis((data$age - 70) / 15 - (data$hgb - 13) / 5 + 0.3 * (data$sex == "M")), 6)
  list(small = cbind(small / 2, small), large = cbind(large / 2, large))
}
times <- c(60, 120)
score("tied", Hist(months, event) ~ 1, d, given(d), times, cause = 1)
score("untied", Hist(untied, event) ~ 1, d, given(d), times, cause = 1)
score("cox_censoring", Hist(untied, event) ~ age + sex, d, given(d), times, cause = 1, cens.model = "cox")
later <- d[d$untied > 24, ]
score("landmark", Hist(untied, event) ~ 1, later, given(later), times, cause = 1)
train <- d[d$id %% 2 == 0, ]
models <- list(
  small = CSC(Hist(untied, event) ~ age, train),
  large = CSC(Hist(untied, event) ~ age + sex + hgb, train)
)
test <- d[d$id %% 2 == 1, ]
score("cox_models", Hist(untied, event) ~ 1, test, models, times, cause = 1)
write.csv(do.call(rbind, rows), "accuracy_score.csv", row.names = FALSE)

rows <- list()
add <- function(case, found) {
  rows[[length(rows) + 1]] <<- data.frame(case, estimate = found$concordance, se = sqrt(found$var))
}
d$weight <- 0.4 + 0.3 * (d$id %% 7)
d$family <- d$id %/% 3
d$entry <- 12 * d$age
plain <- coxph(Surv(months, event == 1) ~ age + sex + hgb, d)
add("plain", concordance(plain))
add("until", concordance(plain, ymax = 60))
add("other_cause", concordance(coxph(Surv(months, event == 2) ~ age + sex + hgb, d)))
add("strata", concordance(coxph(Surv(months, event == 1) ~ age + hgb + strata(sex), d)))
add("weights_clusters", concordance(
  coxph(Surv(months, event == 1) ~ age + sex + hgb, d, weights = weight, cluster = family)
))
add("late_entry", concordance(coxph(Surv(entry, entry + months, event == 1) ~ hgb + strata(sex), d)))
fit <- coxph(Surv(months, event == 1) ~ age + sex + hgb, d[d$id %% 2 == 0, ])
add("new_data", concordance(fit, newdata = d[d$id %% 2 == 1, ]))
both <- concordance(coxph(Surv(months, event == 1) ~ age, d), plain)
add("difference", list(concordance = diff(both$concordance), var = c(-1, 1) %*% both$var %*% c(-1, 1)))
add("changing_covariate", concordance(coxph(Surv(start, stop, event) ~ age + transplant, heart, cluster = id)))
write.csv(do.call(rbind, rows), "accuracy_concordance.csv", row.names = FALSE)
