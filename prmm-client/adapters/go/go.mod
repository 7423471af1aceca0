module prmm

go 1.19
