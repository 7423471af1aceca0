package size

import "testing"

func TestSizesAreReadAsTyped(t *testing.T) {
	for _, text := range []string{"512M", "512m", "512Mi", "512 MiB", "0.5g", " 536870912\n"} {
		if bytes, err := Parse(text); bytes != 512<<20 || err != nil {
			t.Errorf("%q gave %d, %v", text, bytes, err)
		}
	}
	for _, text := range []string{"", "-1G", "1,5G", "1.5", "12 parsecs", "99999999T"} {
		if _, err := Parse(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
