"""SAS, Stata and SPSS files, read by the ReadStat library through pyreadstat."""
