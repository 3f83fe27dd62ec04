package signature

import (
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
)

// parseRFC9421 reads the first signature that Signature-Input lists.
func parseRFC9421(r *Request, now time.Time) (*Signature, error) {
	input, value, err := firstSignature(r)
	if err != nil {
		return nil, err
	}
	keyID, _ := parameter[string](input, "keyid")
	if keyID == "" {
		return nil, malformed("Signature-Input needs a keyid")
	}
	if algorithm, given := input.Params.Get("alg"); given && algorithm != any("ed25519") {
		return nil, unsupported(algorithm)
	}
	created, dated := parameter[int64](input, "created")
	if !dated {
		return nil, undated("Signature-Input needs a created time")
	}
	if err := checkFresh(time.Unix(created, 0), now); err != nil {
		return nil, err
	}
	if expires, given := parameter[int64](input, "expires"); given {
		if err := checkUnexpired(expires, now); err != nil {
			return nil, err
		}
	}
	base, covers, err := signatureBase(r, input)
	if err != nil {
		return nil, err
	}
	wholeTarget := covers["@target-uri"] || covers["@request-target"] ||
		(covers["@path"] && (covers["@query"] || !strings.Contains(r.Target, "?")))
	if !covers["@method"] || !wholeTarget {
		return nil, uncovered("@method, and @target-uri or else @path and any @query")
	}
	return &Signature{
		KeyID:      keyID,
		CoversHost: covers["@target-uri"] || covers["@authority"] || covers["host"],
		CoversBody: covers["content-digest"] || covers["digest"],
		base:       base,
		value:      value,
	}, nil
}

func firstSignature(r *Request) (input httpsfv.InnerList, value []byte, err error) {
	inputs, inputErr := dictionary(r.Header["Signature-Input"])
	values, valueErr := dictionary(r.Header["Signature"])
	if inputErr != nil || valueErr != nil || len(inputs.Names()) == 0 {
		return input, nil, malformed("Signature-Input and Signature must be structured dictionaries (RFC 9421 §4)")
	}
	label := inputs.Names()[0]
	member, _ := inputs.Get(label)
	input, isList := member.(httpsfv.InnerList)
	if value = byteSequence(values, label); !isList || len(value) == 0 {
		return input, nil, malformed("the signature %.40q needs a list in Signature-Input and bytes in Signature", label)
	}
	return input, value, nil
}

// signatureBase builds the signed text (RFC 9421 §2.5) and lists what it covers.
func signatureBase(r *Request, input httpsfv.InnerList) ([]byte, map[string]bool, error) {
	var base strings.Builder
	covers := map[string]bool{}
	for _, item := range input.Items {
		name, _ := item.Value.(string)
		value, known := component(r, name)
		if !known || covers[name] || len(item.Params.Names()) > 0 {
			return nil, nil, malformed("the covered component %.60q is absent, repeated or not supported", name)
		}
		covers[name] = true
		base.WriteString(`"` + name + `": ` + value + "\n")
	}
	params, err := httpsfv.Marshal(httpsfv.List{input})
	if err != nil {
		return nil, nil, malformed("the parameters in Signature-Input are not valid")
	}
	base.WriteString(`"@signature-params": ` + params)
	return []byte(base.String()), covers, nil
}

// component returns the value of a derived component (§2.2) or a field (§2.1).
func component(r *Request, name string) (string, bool) {
	path, query, _ := strings.Cut(r.Target, "?")
	switch name {
	case "@method":
		return r.Method, true
	case "@target-uri":
		return r.Scheme + "://" + r.Host + r.Target, true
	case "@authority":
		return strings.ToLower(r.Host), true
	case "host":
		return r.Host, true
	case "@scheme":
		return r.Scheme, true
	case "@request-target":
		return r.Target, true
	case "@path":
		return path, true
	case "@query":
		return "?" + query, true
	}
	values := r.Header.Values(name)
	return strings.Join(values, ", "), len(values) > 0 && name == strings.ToLower(name)
}

func parameter[T any](list httpsfv.InnerList, name string) (T, bool) {
	raw, _ := list.Params.Get(name)
	value, ok := raw.(T)
	return value, ok
}

func byteSequence(d *httpsfv.Dictionary, name string) []byte {
	member, _ := d.Get(name)
	item, _ := member.(httpsfv.Item)
	value, _ := item.Value.([]byte)
	return value
}

func dictionary(lines []string) (*httpsfv.Dictionary, error) {
	return httpsfv.UnmarshalDictionary(lines)
}
