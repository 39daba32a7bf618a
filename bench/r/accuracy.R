# Reads time, status (1 for illness, 2 for death) and risk. For "score", prints the seconds that
# Score takes at time 5, then the AUC, the Brier score and their errors. For "concordance", prints
# the seconds, then the concordance for illness and its error.
suppressMessages({library(survival); library(riskRegression); library(prodlim)})
arguments <- commandArgs(trailingOnly = TRUE)
d <- data.table::fread(arguments[2])
if (arguments[1] == "score") {
  seconds <- system.time(
    found <- Score(list(d$risk), Hist(time, status) ~ 1, d, times = 5, cause = 1, contrasts = FALSE)
  )
  values <- c(found$AUC$score$AUC, found$Brier$score$Brier[2], found$AUC$score$se, found$Brier$score$se[2])
} else {
  seconds <- system.time(
    found <- concordance(Surv(time, status == 1) ~ risk, d, reverse = TRUE, timefix = FALSE)
  )
  values <- c(found$concordance, sqrt(found$var))
}
cat(sprintf("%.15g", c(seconds[["elapsed"]], values)))
