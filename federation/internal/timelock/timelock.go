// Package timelock sets the puzzle of Rivest, Shamir and Wagner: to square a number
// many times modulo N. That cannot be done in parallel, and only N's factors shorten it.
package timelock

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha512"
	"crypto/x509"
	"math/big"
)

// Setter sets puzzles and checks their solutions.
type Setter struct {
	secret []byte
	key    *rsa.PrivateKey
}

// NewSecret returns what a Setter is made from.
func NewSecret() ([]byte, error) {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return nil, err
	}
	return x509.MarshalPKCS1PrivateKey(key), nil
}

// New returns the setter of a secret.
func New(secret []byte) (*Setter, error) {
	key, err := x509.ParsePKCS1PrivateKey(secret)
	return &Setter{secret: secret, key: key}, err
}

// Modulus returns N.
func (s *Setter) Modulus() *big.Int { return s.key.N }

// Start returns the number to square in the puzzle with a name. It takes the secret to
// know it, so a puzzle need not be stored, and one with a changed name cannot be solved.
func (s *Setter) Start(name []byte) *big.Int {
	mac := hmac.New(sha512.New, s.secret)
	mac.Write(name)
	return new(big.Int).SetBytes(mac.Sum(nil))
}

// Solves reports whether an answer is the puzzle's start, squared so many times.
func (s *Setter) Solves(name []byte, squarings int64, answer *big.Int) bool {
	one := big.NewInt(1)
	order := new(big.Int).Mul(new(big.Int).Sub(s.key.Primes[0], one), new(big.Int).Sub(s.key.Primes[1], one))
	exponent := new(big.Int).Exp(big.NewInt(2), big.NewInt(squarings), order)
	// A random multiple of the order changes no result, and keeps the time taken from telling of the factors.
	blind, _ := rand.Int(rand.Reader, new(big.Int).Lsh(one, 64)) // it cannot fail
	exponent.Add(exponent, blind.Mul(blind, order))
	return hmac.Equal(new(big.Int).Exp(s.Start(name), exponent, s.key.N).Bytes(), answer.Bytes()) && answer.Sign() > 0
}
