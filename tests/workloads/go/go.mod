module service

go 1.19

require prmm v0.0.0

replace prmm => ../../../prmm-client/adapters/go
