installed <- installed.packages()[, "Version"]
peers <- intersect(c("survival", "etm", "Epi", "msm", "mets"), names(installed))
writeLines(paste(peers, installed[peers]))
