//go:build prmm

package main

import _ "prmm"
