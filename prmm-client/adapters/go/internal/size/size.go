// Package size reads sizes as people type them.
package size

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Parse reads 512M, 512m, 512Mi, 512 MiB or 0.5g, all powers of two. A bare number is bytes.
func Parse(text string) (uint64, error) {
	pattern := regexp.MustCompile(`^(?:(\d+)[\s\x{a0}]*|(\d+\.?\d*|\.\d+)[\s\x{a0}]*([kmgt])i?)b?$`)
	if parts := pattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text))); parts != nil {
		bytes, err := strconv.ParseFloat(parts[1]+parts[2], 64)
		if parts[3] != "" {
			bytes = math.Ldexp(bytes, 10*(1+strings.Index("kmgt", parts[3])))
		}
		if err == nil && bytes < math.MaxInt64 {
			return uint64(math.Round(bytes)), nil
		}
	}
	return 0, fmt.Errorf("%q is not a size; write it like 512M or 1.5GiB", text)
}
