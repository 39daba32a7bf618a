# Writes the cav data to a file. Prints the seconds of a fit with msm's defaults, and its deviance.
library(msm)
states <- c("well", "mild", "severe", "dead")
visits <- data.frame(id = cav$PTNUM, time = cav$years, state = states[cav$state], sex = cav$sex)
write.csv(visits, commandArgs(trailingOnly = TRUE)[1], row.names = FALSE)
allowed <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
sex <- list("1-2" = ~sex, "1-4" = ~sex, "2-1" = ~sex, "2-3" = ~sex)
fit <- function() {
  msm(state ~ years, PTNUM, cav, allowed, gen.inits = TRUE, deathexact = 4, covariates = sex)
}
seconds <- replicate(3, system.time(model <<- fit())[["elapsed"]])
cat(sprintf("%.15g", c(median(seconds), model$minus2loglik)))
