# Reads people.csv and labs.csv from the given folder. Prints the seconds to join the measurements,
# then the number of rows, and the integral of the value over follow-up weighted by id and time.
library(survival)
folder <- commandArgs(trailingOnly = TRUE)[1]
people <- read.csv(file.path(folder, "people.csv"))
labs <- read.csv(file.path(folder, "labs.csv"))
rows <- tmerge(people[c("id", "age", "sex")], people, id = id, died = event(exit, status))
seconds <- system.time(rows <- tmerge(rows, labs, id = id, ldl = tdc(day, ldl)))[["elapsed"]]
moment <- with(rows, sum(ldl * id * (tstop^2 - tstart^2), na.rm = TRUE))
cat(sprintf("%.15g", c(seconds, nrow(rows), moment)))
