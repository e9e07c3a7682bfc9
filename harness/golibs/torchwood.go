package main

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/mldsa"

	"filippo.io/torchwood"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

func torchwoodCosigner(a args) *torchwood.CosignatureSigner {
	var key crypto.Signer = ed25519.NewKeyFromSeed(seed(a.Seed))
	if a.Type == 6 {
		key = must(mldsa.NewPrivateKey(mldsa.MLDSA44(), seed(a.Seed)))
	}
	return must(torchwood.NewCosignatureSigner(a.Name, key))
}

func noteKey(a args) (skey, vkey string) {
	skey, vkey, err := note.GenerateKey(bytes.NewReader(seed(a.Seed)), a.Name)
	check(err)
	return skey, vkey
}

func torchwoodSign(a args) (any, error) {
	if a.Type == 1 {
		skey, vkey := noteKey(a)
		return signNote(a.Text, must(note.NewSigner(skey)), vkey)
	}
	signer := torchwoodCosigner(a)
	return signNote(a.Text, signer, signer.Verifier().String())
}

func torchwoodVerify(a args) (any, error) {
	if verifier, err := torchwood.NewLogVerifier(a.Vkey); err == nil {
		return openNote(a.Note, verifier)
	}
	return openNote(a.Note, must(torchwood.NewCosignatureVerifier(a.Vkey)))
}

func storedHashes(leaves []string) tlog.HashReader {
	var stored []tlog.Hash
	reader := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
		for _, i := range indexes {
			hashes = append(hashes, stored[i])
		}
		return hashes, nil
	})
	for i, leaf := range leaves {
		stored = append(stored, must(tlog.StoredHashes(int64(i), []byte(leaf), reader))...)
	}
	return reader
}

func torchwoodSignSubtree(a args) (any, error) {
	signer, tree, start, end := torchwoodCosigner(a), storedHashes(a.Leaves), int64(a.Start), int64(a.End)
	hash := must(torchwood.SubtreeHash(start, end, tree))
	proof := must(torchwood.ProveSubtree(int64(len(a.Leaves)), start, end, tree))
	line, err := signer.SignSubtree(a.Origin, start, end, hash)
	return object{"vkey": signer.Verifier().String(), "line": string(line), "hash": hash, "proof": proof}, err
}

func torchwoodVerifySubtree(a args) (any, error) {
	var proof torchwood.SubtreeProof
	for _, hash := range a.Proof {
		proof = append(proof, tlog.Hash(hash))
	}
	start, end, hash := int64(a.Start), int64(a.End), tlog.Hash(a.Hash)
	if err := torchwood.CheckSubtree(proof, int64(a.Size), tlog.Hash(a.Root), start, end, hash); err != nil {
		return nil, err
	}
	verifier := must(torchwood.NewCosignatureVerifier(a.Vkey))
	return verdict(verifier.VerifySubtree(a.Origin, start, end, hash, []byte(a.Line)))
}

func torchwoodProve(a args) (any, error) {
	index := int64(a.Index)
	proof := must(tlog.ProveRecord(int64(len(a.Leaves)), index, storedHashes(a.Leaves)))
	if a.Extra == nil {
		return string(torchwood.FormatProof(index, proof, []byte(a.Note))), nil
	}
	return string(torchwood.FormatProofWithExtraData(index, a.Extra, proof, []byte(a.Note))), nil
}

func torchwoodVerifyProof(a args) (any, error) {
	policy := must(torchwood.ParsePolicy([]byte(a.Policy)))
	return true, torchwood.VerifyProof(policy, tlog.RecordHash([]byte(a.Leaf)), []byte(a.File))
}
