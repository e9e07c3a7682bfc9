// Golibs lets the tests call other people's Go libraries. It takes the name of a call as its argument and JSON on
// standard input, and prints {"value": ...}, or {"error": ...} if the library refuses.
package main

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"log"
	"os"

	"golang.org/x/mod/sumdb/note"
)

// args has the arguments of all calls. Bytes are in base64.
type args struct {
	Name, Seed, Vkey         string // of a key
	Type                     byte
	Origin, Text, Note, Line string
	Policy, File, Leaf       string
	URL, Dir                 string
	Leaves, Notes            []string
	Start, End, Size         uint64
	Index                    uint64
	Hash, Root, Extra, Bare  []byte
	SPKI                     []byte
	Proof, Policies          [][]byte
	Sizes                    []int64
	MirrorID                 string
	MirrorKey                []byte
}

type object = map[string]any

var calls = map[string]func(args) (any, error){
	"torchwood.sign":          torchwoodSign,
	"torchwood.verify":        torchwoodVerify,
	"torchwood.signSubtree":   torchwoodSignSubtree,
	"torchwood.verifySubtree": torchwoodVerifySubtree,
	"torchwood.prove":         torchwoodProve,
	"torchwood.verifyProof":   torchwoodVerifyProof,
	"torchwood.entries":       torchwoodEntries,
	"formats.sign":            formatsSign,
	"formats.verify":          formatsVerify,
	"formats.fromSTH":         formatsFromSTH,
	"formats.signSubtree":     formatsSignSubtree,
	"formats.verifySubtree":   formatsVerifySubtree,
	"formats.prove":           formatsProve,
	"formats.verifyProof":     formatsVerifyProof,
	"sigsum.sign":             sigsumSign,
	"sigsum.verify":           sigsumVerify,
	"sigsum.prove":            sigsumProve,
	"sigsum.verifyProof":      sigsumVerifyProof,
	"sigsum.policies":         sigsumPolicies,
	"tessera.append":          tesseraAppend,
	"tessera.verify":          tesseraVerify,
	"tessera.fsck":            tesseraFsck,
	"boulder.key":             boulderKey,
	"boulder.submit":          boulderSubmit,
	"agent.serve":             agentServe,
	"witness.update":          witnessUpdate,
	"witness.signSubtree":     witnessSignSubtree,
	"witness.serve":           witnessServe,
}

func main() {
	if len(os.Args) != 2 || calls[os.Args[1]] == nil {
		log.Fatalf("no such call: %q", os.Args[1:])
	}
	var a args
	decoder := json.NewDecoder(os.Stdin)
	decoder.DisallowUnknownFields()
	check(decoder.Decode(&a))
	reply(calls[os.Args[1]](a))
}

func reply(value any, err error) {
	result := object{"value": value}
	if err != nil {
		result = object{"error": err.Error()}
	}
	check(json.NewEncoder(os.Stdout).Encode(result))
}

// check and must are for the test's own mistakes, which must not pass for a refusal.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func verdict(valid bool) (any, error) {
	if !valid {
		return nil, errors.New("invalid signature")
	}
	return true, nil
}

// seed gives the same Ed25519 key as memoryLog does.
func seed(text string) []byte {
	sum := sha256.Sum256([]byte(text))
	return sum[:]
}

func signNote(text string, signer note.Signer, vkey string) (any, error) {
	signed, err := note.Sign(&note.Note{Text: text}, signer)
	return object{"vkey": vkey, "note": string(signed)}, err
}

func openNote(signed string, verifier note.Verifier) (any, error) {
	_, err := note.Open([]byte(signed), note.VerifierList(verifier))
	return true, err
}
