package codec

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// Scalar is a string that may be written as a number, as ids and versions often are.
type Scalar string

// UnmarshalJSONFrom reads a string, a number as it is spelled, or null.
func (s *Scalar) UnmarshalJSONFrom(in *jsontext.Decoder) error {
	token, err := in.ReadToken()
	switch kind := token.Kind(); {
	case err != nil:
		return err
	case kind == '"', kind == '0':
		*s = Scalar(token.String())
	case kind == 'n':
		*s = ""
	default:
		return errors.New("it is neither a string nor a number")
	}
	return nil
}

// Int returns the whole number that s spells in any of JSON's ways, such as 10, 10.0 or 1e1.
func (s Scalar) Int() (n int, ok bool) {
	text := strings.TrimSpace(string(s))
	if n, err := strconv.Atoi(text); err == nil {
		return n, true
	}
	f, err := strconv.ParseFloat(text, 64)
	if err != nil || !Valid([]byte(text)) || f != math.Trunc(f) || math.Abs(f) > math.MaxInt32 {
		return 0, false
	}
	return int(f), true
}

func readInt(in *jsontext.Decoder, n *int) error {
	null := in.PeekKind() == 'n'
	var text Scalar
	if err := text.UnmarshalJSONFrom(in); err != nil {
		return err
	}
	var ok bool
	if *n, ok = text.Int(); !ok && !null {
		return errors.New("it is not a whole number")
	}
	return nil
}
