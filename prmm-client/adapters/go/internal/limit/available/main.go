// Command available prints the bytes that a new process could have. The tests that check the
// arithmetic against the kernel run it.
package main

import (
	"fmt"
	"log"

	"prmm/internal/limit"
)

func main() {
	usage := limit.ReadUsage()
	bytes, err := limit.Available("/", usage.Anonymous)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(int64(bytes) - int64(usage.Anonymous))
}
