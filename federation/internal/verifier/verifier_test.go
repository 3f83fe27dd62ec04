package verifier

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha512"
	"encoding/hex"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"filippo.io/edwards25519"
)

// trial holds a verifier to the standard library's verdicts, and counts them.
type trial struct {
	*testing.T
	verifier *Verifier
	random   *rand.ChaCha8
	verdicts map[bool]int
}

func newTrial(t *testing.T) *trial {
	return &trial{t, New(), rand.NewChaCha8([32]byte{1}), map[bool]int{}}
}

func (t *trial) bytes(n int) []byte {
	data := make([]byte, n)
	_, _ = t.random.Read(data)
	return data
}

func (t *trial) compare(key, message, signature []byte) {
	t.Helper()
	want := len(key) == ed25519.PublicKeySize && ed25519.Verify(key, message, signature)
	t.verdicts[want]++
	for range 2 { // the second finds a good key in the cache
		if got := t.verifier.Verify(key, message, signature); got != want {
			t.Fatalf("key %x, message %x, signature %x: got %v", key, message, signature, got)
		}
	}
}

func (t *trial) sawBothVerdicts() {
	t.Helper()
	if t.verdicts[true] < 20 || t.verdicts[false] < 20 {
		t.Errorf("the inputs prove little: %v", t.verdicts)
	}
}

func scalarOf(wide []byte) *edwards25519.Scalar {
	s, _ := edwards25519.NewScalar().SetUniformBytes(wide)
	return s
}

func reversed(data []byte) []byte {
	data = slices.Clone(data)
	slices.Reverse(data)
	return data
}

// smallOrder returns the eight points whose order divides eight.
func smallOrder(t *testing.T) []*edwards25519.Point {
	encoded, _ := hex.DecodeString("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05")
	generator, err := new(edwards25519.Point).SetBytes(encoded)
	if err != nil {
		t.Fatal(err)
	}
	points := []*edwards25519.Point{edwards25519.NewIdentityPoint()}
	for i := range 8 {
		points = append(points, new(edwards25519.Point).Add(points[i], generator))
	}
	if points[8].Equal(points[0]) != 1 || points[4].Equal(points[0]) == 1 {
		t.Fatal("the generator's order is not eight")
	}
	return points[:8]
}

func TestValidAndCorruptedSignatures(test *testing.T) {
	t := newTrial(test)
	order, _ := new(big.Int).SetString("7237005577332262213973186563042994240857116359379907606001950938285454250989", 10)
	for i := range 128 {
		private := ed25519.NewKeyFromSeed(t.bytes(ed25519.SeedSize))
		key, message := private[ed25519.SeedSize:], t.bytes(1+i)
		signature := ed25519.Sign(private, message)
		t.compare(key, message, signature)
		for _, part := range [][]byte{key, message, signature[:32], signature[32:]} {
			bit := t.random.Uint64() % uint64(8*len(part))
			part[bit/8] ^= 1 << (bit % 8)
			t.compare(key, message, signature)
			part[bit/8] ^= 1 << (bit % 8)
		}
		t.compare(key[:i%32], message, signature)
		t.compare(key, message, signature[:i%64])
		t.compare(key, message, slices.Concat(signature, []byte{0}))
		unreduced := new(big.Int).Add(order, new(big.Int).SetBytes(reversed(signature[32:])))
		t.compare(key, message, slices.Concat(signature[:32], reversed(unreduced.FillBytes(make([]byte, 32)))))
	}
	t.sawBothVerdicts()
}

func TestSmallOrderAndNonCanonicalPoints(test *testing.T) {
	t := newTrial(test)
	var encodings [][]byte
	for _, point := range smallOrder(test) {
		encodings = append(encodings, point.Bytes())
	}
	for low := 0xed; low <= 0xff; low++ { // every y from the field's prime up
		encodings = append(encodings, slices.Concat([]byte{byte(low)}, bytes.Repeat([]byte{0xff}, 30), []byte{0x7f}))
	}
	for _, encoding := range encodings {
		encodings = append(encodings, slices.Concat(encoding[:31], []byte{encoding[31] ^ 0x80}))
	}
	for _, key := range encodings {
		for _, r := range encodings {
			t.compare(key, t.bytes(8), slices.Concat(r, make([]byte, 32)))
		}
	}
	t.sawBothVerdicts()
}

// These all pass a check that clears the cofactor, and the standard library's does not clear it.
func TestMixedOrderPoints(test *testing.T) {
	t := newTrial(test)
	mixed := func(s *edwards25519.Scalar, small *edwards25519.Point) []byte {
		point := new(edwards25519.Point).ScalarBaseMult(s)
		return point.Add(point, small).Bytes()
	}
	points := smallOrder(test)
	for i := range 512 {
		secret, nonce, message := scalarOf(t.bytes(64)), scalarOf(t.bytes(64)), t.bytes(8)
		key, r := mixed(secret, points[i%8]), mixed(nonce, points[i/8%8])
		challenge := sha512.Sum512(slices.Concat(r, key, message))
		t.compare(key, message, slices.Concat(r, edwards25519.NewScalar().MultiplyAdd(scalarOf(challenge[:]), secret, nonce).Bytes()))
	}
	t.sawBothVerdicts()
}

func TestAKeyThatHasSignedNothingIsNotKept(t *testing.T) {
	v, private := New(), ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	if v.Verify(private.Public().(ed25519.PublicKey), []byte("b"), ed25519.Sign(private, []byte("a"))) || v.expanded.Len() > 0 {
		t.Error("the key was accepted or kept")
	}
}

func BenchmarkVerify(b *testing.B) {
	v, private, message := New(), ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), make([]byte, 200)
	key, signature := private.Public().(ed25519.PublicKey), ed25519.Sign(private, message)
	measure := func(name string, verify func(ed25519.PublicKey, []byte, []byte) bool) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if !verify(key, message, signature) {
					b.Fatal("a good signature was refused")
				}
			}
		})
	}
	measure("stdlib", ed25519.Verify)
	measure("known key", v.Verify)
	measure("new key", func(key ed25519.PublicKey, message, signature []byte) bool {
		v.expanded.Purge()
		return v.Verify(key, message, signature)
	})
}
