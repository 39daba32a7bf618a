# Writes flchain_baseline.csv.
people <- subset(survival::flchain, futime > 0)
rows <- lapply(c("age", "creatinine", "kappa"), function(variable) {
  values <- lapply(split(people[[variable]], people$sex), na.omit)
  mean <- sapply(values, mean)
  sd <- sapply(values, sd)
  quartiles <- sapply(values, quantile, c(0.25, 0.5, 0.75))
  data.frame(
    variable, sex = names(values), count = lengths(values), mean, sd,
    lower_quartile = quartiles[1, ], median = quartiles[2, ], upper_quartile = quartiles[3, ],
    standardized_difference = c(NA, diff(mean) / sqrt(sum(sd^2) / 2))
  )
})
write.csv(do.call(rbind, rows), "flchain_baseline.csv", row.names = FALSE, na = "")
