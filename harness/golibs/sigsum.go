package main

import (
	"bytes"
	"context"
	"encoding/hex"
	"strings"
	"time"

	"sigsum.org/sigsum-go/pkg/api"
	"sigsum.org/sigsum-go/pkg/checkpoint"
	"sigsum.org/sigsum-go/pkg/client"
	"sigsum.org/sigsum-go/pkg/crypto"
	"sigsum.org/sigsum-go/pkg/merkle"
	"sigsum.org/sigsum-go/pkg/policy"
	"sigsum.org/sigsum-go/pkg/proof"
	"sigsum.org/sigsum-go/pkg/requests"
	"sigsum.org/sigsum-go/pkg/types"
)

func sigsumKey(text string) (crypto.Signer, *crypto.PublicKey) {
	signer := crypto.NewEd25519Signer((*crypto.PrivateKey)(seed(text)))
	return signer, new(signer.Public())
}

func sigsumCheckpoint(head types.TreeHead, logSeed string) checkpoint.Checkpoint {
	signer, key := sigsumKey(logSeed)
	origin := types.SigsumCheckpointOrigin(key)
	return checkpoint.Checkpoint{SignedTreeHead: must(head.Sign(signer)), Origin: origin, KeyId: checkpoint.NewLogKeyId(origin, key)}
}

// sigsumSign signs as a log (type 1), whose name and origin follow from its key, or as a witness.
func sigsumSign(a args) (any, error) {
	lines := strings.Split(a.Text, "\n")
	var head types.TreeHead
	size, root := lines[1], must(crypto.HashFromBase64(lines[2]))
	check(head.FromASCII(strings.NewReader("size=" + size + "\nroot_hash=" + hex.EncodeToString(root[:]) + "\n")))
	signer, key := sigsumKey(a.Seed)
	var signed strings.Builder
	if a.Type == 1 {
		cp := sigsumCheckpoint(head, a.Seed)
		check(cp.ToASCII(&signed))
		a.Name = cp.Origin
	} else {
		cosignature := must(head.Cosign(signer, lines[0], uint64(time.Now().Unix())))
		line := checkpoint.CosignatureLine{KeyName: a.Name, KeyId: checkpoint.NewWitnessKeyId(a.Name, key), Cosignature: cosignature}
		signed.WriteString(head.FormatCheckpoint(lines[0]) + "\n")
		check(line.ToASCII(&signed))
	}
	verifier := checkpoint.NewNoteVerifier(a.Name, checkpoint.SignatureType(a.Type), key)
	return object{"vkey": verifier.String(), "note": signed.String()}, nil
}

func sigsumNote(signed string) (cp checkpoint.Checkpoint, lines []checkpoint.CosignatureLine, err error) {
	if err = cp.FromASCII(strings.NewReader(signed)); err == nil {
		_, signatures, _ := strings.Cut(signed, "\n\n")
		lines, err = checkpoint.CosignatureLinesFromASCII(strings.NewReader(signatures))
	}
	return
}

func sigsumVerify(a args) (any, error) {
	var key checkpoint.NoteVerifier
	check(key.FromString(a.Vkey))
	cp, lines, err := sigsumNote(a.Note)
	if err != nil {
		return nil, err
	}
	if key.Type == 1 {
		return true, cp.Verify(&key.PublicKey)
	}
	_, err = cp.VerifyCosignatureByKey(lines, &key.PublicKey)
	return true, err
}

// sigsumProve is a Sigsum log for a moment. It logs the leaves, gets cosignatures from the policy's witnesses,
// starting from size 0 as a log does, and writes the proof of one leaf.
func sigsumProve(a args) (any, error) {
	submitter, submitterKey := sigsumKey("submitter")
	tree := merkle.NewTree()
	var leaves []types.Leaf
	for _, data := range a.Leaves {
		message := crypto.HashBytes([]byte(data))
		checksum := crypto.HashBytes(message[:])
		leaf := types.Leaf{Checksum: checksum, Signature: must(types.SignLeafChecksum(submitter, &checksum)), KeyHash: submitterKey.Hash()}
		tree.AddLeafHash(new(leaf.ToHash()))
		leaves = append(leaves, leaf)
	}
	cp := sigsumCheckpoint(types.TreeHead{Size: tree.Size(), RootHash: tree.GetRootHash()}, a.Seed)
	head := types.CosignedTreeHead{SignedTreeHead: cp.SignedTreeHead, Cosignatures: map[crypto.Hash]types.Cosignature{}}
	httpClient, statuses := recordingClient()
	for _, witness := range must(policy.ParseConfig(strings.NewReader(a.Policy))).GetWitnessesWithUrl() {
		remote := client.New(client.Config{URL: witness.URL, UserAgent: "interop", HTTPClient: httpClient})
		request := requests.AddCheckpoint{Checkpoint: cp}
		lines, err := remote.AddCheckpoint(context.Background(), request)
		if old, ok := api.ErrorConflictOldSize(err); ok {
			request.OldSize, request.Proof.Path = old, must(tree.ProveConsistency(old, tree.Size()))
			lines, err = remote.AddCheckpoint(context.Background(), request)
		}
		if err != nil {
			return nil, err
		}
		if head.Cosignatures[witness.PublicKey.Hash()], err = cp.VerifyCosignatureByKey(lines, &witness.PublicKey); err != nil {
			return nil, err
		}
	}
	_, logKey := sigsumKey(a.Seed)
	inclusion := types.InclusionProof{LeafIndex: a.Index, Path: must(tree.ProveInclusion(a.Index, tree.Size()))}
	whole := proof.SigsumProof{LogKeyHash: logKey.Hash(), Leaf: proof.NewShortLeaf(&leaves[a.Index]), TreeHead: head, Inclusion: inclusion}
	var file strings.Builder
	check(whole.ToASCII(&file))
	return object{"file": file.String(), "submitter": hex.EncodeToString(submitterKey[:]), "statuses": statuses()}, nil
}

func sigsumVerifyProof(a args) (any, error) {
	var file proof.SigsumProof
	if err := file.FromASCII(strings.NewReader(a.File)); err != nil {
		return nil, err
	}
	_, key := sigsumKey("submitter")
	trusted := must(policy.ParseConfig(strings.NewReader(a.Policy)))
	return true, file.Verify(new(crypto.HashBytes([]byte(a.Leaf))), map[crypto.Hash]crypto.PublicKey{key.Hash(): *key}, trusted)
}

// sigsumPolicies gives null for a policy that does not parse, and otherwise whether each note satisfies it.
func sigsumPolicies(a args) (any, error) {
	_, logKey := sigsumKey(a.Seed)
	results := make([][]bool, len(a.Policies))
	for i, text := range a.Policies {
		trusted, err := policy.ParseConfig(bytes.NewReader(text))
		if err != nil {
			continue
		}
		for _, signed := range a.Notes {
			cp, lines, err := sigsumNote(signed)
			check(err)
			head := types.CosignedTreeHead{SignedTreeHead: cp.SignedTreeHead, Cosignatures: map[crypto.Hash]types.Cosignature{}}
			for _, witness := range trusted.GetWitnesses() {
				for _, line := range lines {
					if line.KeyId == checkpoint.NewWitnessKeyId(line.KeyName, &witness.PublicKey) {
						head.Cosignatures[witness.PublicKey.Hash()] = line.Cosignature
					}
				}
			}
			results[i] = append(results[i], trusted.VerifyCosignedTreeHead(new(logKey.Hash()), &head) == nil)
		}
	}
	return results, nil
}
