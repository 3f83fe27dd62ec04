package directory

import (
	"math/bits"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hbollon/go-edlib"
	"golang.org/x/text/unicode/norm"
)

const maxWordBytes = 64

// words splits text into words without case or accents. In scripts that have no spaces, each character is one.
func words(text string) []string {
	var found []string
	var word []byte
	end := func() {
		if len(word) > 0 {
			found, word = append(found, string(word)), word[:0]
		}
	}
	for _, r := range norm.NFKD.String(text) {
		switch {
		case r >= 0x300 && r < 0x370: // an accent
		case r >= 0x2e80 && unicode.In(r, unicode.Han, unicode.Hiragana, unicode.Katakana):
			end()
			found = append(found, string(r))
		case unicode.ToLower(r) == 'ß' && len(word) < maxWordBytes:
			word = append(word, "ss"...)
		case !unicode.IsLetter(r) && !unicode.IsNumber(r) && !unicode.IsMark(r):
			end()
		case len(word) < maxWordBytes:
			word = utf8.AppendRune(word, unicode.ToLower(r))
		}
	}
	end()
	return found
}

// spelling is a word, and what rules most others out as its misspelling without comparing them.
type spelling struct {
	text    string
	letters uint64 // a bit for each letter that it has
	length  int
	head    [3]byte
}

func spell(text string) spelling {
	s := spelling{text: text}
	copy(s.head[:], text)
	for _, r := range text {
		s.letters, s.length = s.letters|1<<(r%64), s.length+1
	}
	return s
}

// typos returns how many slips a word that is asked for may have. A number is meant as it is typed.
func (s *spelling) typos() int {
	switch {
	case s.length < 4 || strings.ContainsFunc(s.text, unicode.IsDigit):
		return 0
	case s.length < 8:
		return 1
	}
	return 2
}

// near reports whether a word is within some slips of s, as far as its length and letters tell.
func (s *spelling) near(typos int, other *spelling) bool {
	return typos > 0 && max(s.length-other.length, other.length-s.length) <= typos && bits.OnesCount64(s.letters^other.letters) <= 2*typos
}

// likeness returns how well a word of the index answers the one that is asked for, from 0 to 1.
func (s *spelling) likeness(typos int, other *spelling) float32 {
	if (s.head != other.head && !s.near(typos, other)) || bits.OnesCount64(s.letters&^other.letters) > typos+1 {
		return 0
	}
	common := 0
	for common < min(len(s.text), len(other.text)) && s.text[common] == other.text[common] {
		common++
	}
	switch {
	case common == len(s.text) && common == len(other.text):
		return 1
	case common == len(s.text) && s.length >= 3:
		return 0.6 // it is being typed
	case typos > 0 && common >= max(5, len(s.text)-3):
		return 0.5 // another ending
	case !s.near(typos, other):
		return 0
	}
	if distance := edlib.OSADamerauLevenshteinDistance(s.text, other.text); distance <= typos {
		return 0.5 / float32(distance)
	}
	return 0
}
