package main

import (
	"crypto/x509"
	"encoding/base64"
	"fmt"

	fnote "github.com/transparency-dev/formats/note"
	"github.com/transparency-dev/formats/policy"
	fproof "github.com/transparency-dev/formats/proof"
	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"
)

var hasher = rfc6962.DefaultHasher

// The library generates ML-DSA keys only at random, so this one is put together from its seed.
func formatsMLDSA(a args) (fnote.SubtreeSigner, string) {
	a.Type = 6
	key := torchwoodCosigner(a).Verifier()
	secret := base64.StdEncoding.EncodeToString(append([]byte{6}, seed(a.Seed)...))
	return must(fnote.NewMLDSASigner(fmt.Sprintf("PRIVATE+KEY+%s+%08x+%s", a.Name, key.KeyHash(), secret))), key.String()
}

func formatsSign(a args) (any, error) {
	skey, vkey := noteKey(a)
	switch a.Type {
	case 1:
		return signNote(a.Text, must(fnote.NewSigner(skey)), vkey)
	case 4:
		return signNote(a.Text, must(fnote.NewSignerForCosignatureV1(skey)), must(fnote.VKeyToCosignatureV1(vkey)))
	}
	signer, vkey := formatsMLDSA(a)
	return signNote(a.Text, signer, vkey)
}

func formatsVerify(a args) (any, error) {
	return openNote(a.Note, must(fnote.NewVerifier(a.Vkey)))
}

// formatsFromSTH makes the vkey of an RFC 6962 log, and a checkpoint from its get-sth reply.
func formatsFromSTH(a args) (any, error) {
	vkey := must(fnote.RFC6962VerifierString(a.URL, must(x509.ParsePKIXPublicKey(a.SPKI))))
	signed, err := fnote.RFC6962STHToCheckpoint([]byte(a.File), must(fnote.NewVerifier(vkey)))
	return object{"vkey": vkey, "note": string(signed)}, err
}

func merkleTree(leaves []string) *testonly.Tree {
	tree := testonly.New(hasher)
	for _, leaf := range leaves {
		tree.AppendData([]byte(leaf))
	}
	return tree
}

func formatsSignSubtree(a args) (any, error) {
	signer, vkey := formatsMLDSA(a)
	tree := merkleTree(a.Leaves)
	hash := tree.SubtreeHashAt(a.Start, a.End)
	path := must(tree.SubtreeConsistencyProof(a.Start, a.End, tree.Size()))
	bare, err := signer.SignSubtree(a.Origin, a.Start, a.End, hash)
	return object{"vkey": vkey, "bare": bare, "hash": hash, "proof": path}, err
}

func formatsVerifySubtree(a args) (any, error) {
	if err := proof.VerifySubtreeConsistency(hasher, a.Start, a.End, a.Size, a.Proof, a.Hash, a.Root); err != nil {
		return nil, err
	}
	return verdict(must(fnote.NewMLDSAVerifier(a.Vkey)).VerifySubtree(a.Origin, a.Start, a.End, a.Hash, a.Bare))
}

func formatsProve(a args) (any, error) {
	file := fproof.TLogProof{Index: a.Index, Checkpoint: []byte(a.Note), ExtraData: a.Extra}
	for _, hash := range must(merkleTree(a.Leaves).InclusionProof(a.Index, uint64(len(a.Leaves)))) {
		file.Hashes = append(file.Hashes, [32]byte(hash))
	}
	return string(file.Marshal()), nil
}

func formatsVerifyProof(a args) (any, error) {
	var trusted policy.TLogPolicy
	check(trusted.Unmarshal([]byte(a.Policy)))
	var file fproof.TLogProof
	if err := file.Unmarshal([]byte(a.File)); err != nil {
		return nil, err
	}
	tree, err := trusted.Verify(file.Checkpoint)
	if err != nil {
		return nil, err
	}
	var path [][]byte
	for _, hash := range file.Hashes {
		path = append(path, hash[:])
	}
	return true, proof.VerifyInclusion(hasher, file.Index, tree.Size, hasher.HashLeaf([]byte(a.Leaf)), path, tree.Hash)
}
