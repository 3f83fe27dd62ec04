package cli

import (
	"path/filepath"
	"strings"
	"testing"
)

func FuzzASendersFileNameIsHarmless(f *testing.F) {
	for _, name := range []string{"report.pdf", "../../.ssh/authorized_keys", `C:\Windows\x`, "..", ".bashrc", "--help", "NUL.txt", "a\x1b[2J", "", strings.Repeat("é.", 200)} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		got := harmless(name)
		if !filepath.IsLocal(got) || strings.ContainsAny(got, "/\\:\x00\x1b") || strings.ContainsAny(got[:1], ".-") || deviceName.MatchString(got) || len(got) > 255 {
			t.Errorf("%q became %q", name, got)
		}
	})
}
